"""scope: Namespace in the cluster. test_vm_scope.py has the same on the VM node."""

from e2e import extras, neighbours

values = extras.values


def test_nothing_of_another_namespace_is_named_while_another_session_names_it_all(
    apply, namespace, nodes
):
    neighbours.assert_only_the_scope_hides_them(
        apply, namespace, nodes[2], neighbours.PRESETS, seconds=4, tables=True
    )
