"""Reads back what a figure shows."""

import io

import numpy as np
from matplotlib.text import Text


def curves(ax):
    """The x, y and upper error of each set of points, by its label."""
    found = {}
    for number, container in enumerate(ax.containers):
        line, _, bars = container
        x, y = (np.asarray(values, float) for values in line.get_data())
        error = np.array([bar[1, 1] for bar in bars[0].get_segments()]) - y if bars else None
        label = container.get_label()
        found[number if not label or label.startswith("_") else label] = x, y, error
    return found


def lines(ax, label):
    """The x and y of each line whose label starts so."""
    return [
        np.array(line.get_data(), float) for line in ax.lines if line.get_label().startswith(label)
    ]


def legend(figure):
    return [entry.get_text() for box in figure.legends for entry in box.get_texts()]


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def pixel(figure, ax, x, y):
    """The colour, from 0 to 1, that the saved picture has at a point of the data."""
    from matplotlib.image import imread

    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=figure.dpi)
    file.seek(0)
    picture = imread(file)[::-1, :, :3]
    columns, rows = ax.transData.transform(np.column_stack([x, y])).astype(int).T
    return picture[rows, columns]


def assert_tidy(figure):
    """Everything lies on the page, and the legend and the title cover no panel."""
    figure.draw_without_rendering()
    page, used = figure.bbox_inches, figure.get_tightbbox()
    assert (used.min >= page.min - 0.01).all(), (used, page)
    assert (used.max <= page.max + 0.01).all(), (used, page)
    for box in (*figure.legends, *figure.texts):
        for ax in figure.axes:
            assert not box.get_window_extent().overlaps(ax.get_tightbbox())
