"""The pieces of HTML that several sections use. htpy escapes every string that it is given."""

from collections.abc import Collection, Iterable, Sequence

import htpy as h

from fleettrace_cli import units

_MOST_NARROW_COLUMNS = 3


def table(
    headings: Sequence[str], rows: Iterable[Sequence[h.Node]], numeric: Collection[int]
) -> h.Element:
    """Return a table. The columns whose indexes are in `numeric` are aligned to the right.

    On a narrow screen, each row of a wide table becomes a block whose cells repeat their headings.
    """
    classes = ["number" if it in numeric else None for it in range(len(headings))]
    is_wide = len(headings) > _MOST_NARROW_COLUMNS

    def cell(kind: str | None, heading: str, content: h.Node) -> h.Element:
        label = heading if is_wide and content != units.UNKNOWN else None
        return h.td(class_=kind, data_label=label)[content]

    return h.div(".scroll")[
        h.table(class_=is_wide and "wide")[
            h.thead[
                h.tr[[h.th(class_=kind)[it] for kind, it in zip(classes, headings, strict=True)]]
            ],
            h.tbody[[h.tr[list(map(cell, classes, headings, row))] for row in rows]],
        ]
    ]


def folded(label: str, *content: h.Node) -> h.Element:
    """Return content that is hidden until the reader clicks the label."""
    return h.details[h.summary[label], content]


def legend(entries: Iterable[tuple[str, str]]) -> h.Element:
    """Return a chart's key, from pairs of a CSS class and what its colour means."""
    return h.ul(".legend")[[h.li[h.span(class_=["swatch", kind]), text] for kind, text in entries]]
