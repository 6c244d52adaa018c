"""The flags that choose a cluster and a user, which every command passes on to kubectl."""

import argparse

_FLAGS = {
    "--context": "the kubeconfig's context to use",
    "--kubeconfig": "the kubeconfig file to use",
    "--cluster": "the kubeconfig's cluster to use",
    "--user": "the kubeconfig's user to use",
    "--as": "a user to impersonate",
    "--as-group": "a group to impersonate; repeat for more",
    "--as-uid": "a user id to impersonate",
    "--server": "the API server's address",
    "--token": "a bearer token to log in with",
    "--certificate-authority": "the file with the API server's CA certificate",
    "--client-certificate": "the file with a client certificate to log in with",
    "--client-key": "the file with the client certificate's key",
    "--tls-server-name": "the name that the API server's certificate must have",
    "--insecure-skip-tls-verify": "do not verify the API server's certificate",
}
_REPEATED = ("--context", "--kubeconfig", "--cluster", "--user", "--as", "--as-group", "--as-uid")
NAMESPACE_HELP = "the session's namespace"


def add(
    flags: argparse.ArgumentParser, default: str | None, namespace: str = NAMESPACE_HELP
) -> None:
    group = flags.add_argument_group("options that work as in kubectl")
    group.add_argument("-n", "--namespace", default=default, help=namespace)
    for flag, summary in _FLAGS.items():
        if flag == "--insecure-skip-tls-verify":
            group.add_argument(
                flag, action="append_const", const="true", default=default, help=summary
            )
        else:
            group.add_argument(
                flag, action="append", metavar="VALUE", default=default, help=summary
            )


def given(args: argparse.Namespace) -> list[str]:
    values_of = {flag: getattr(args, destination(flag)) for flag in _FLAGS}
    return [f"{flag}={value}" for flag, values in values_of.items() for value in values or ()]


def to_repeat(flags: list[str]) -> list[str]:
    """Return the given flags that a suggested command repeats. It never shows a credential."""
    return [it for it in flags if it.partition("=")[0] in _REPEATED]


def destination(flag: str) -> str:
    """Return the name under which argparse stores a long flag's value."""
    return flag[2:].replace("-", "_")
