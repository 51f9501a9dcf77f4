import io
import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import queuesweep as qs
from queuesweep.report.figures import draw
from queuesweep.report.layout import Wishes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def drawn(result, **wishes):
    figure = draw(result, Wishes(**wishes))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def note(figure):
    return " ".join(figure.get_supxlabel().split())


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_default_figure():
    result = qs.solve("geom", p=[0.3, 0.5, 0.7], s=0.25, K=[2, 4], N=range(1, 30))
    figure = drawn(result)
    left, right = figure.axes
    assert (left.get_yscale(), left.get_title(), legend(right)) == (
        "log",
        "K = 2",
        ["p = 0.3", "p = 0.5", "p = 0.7"],
    )
    assert "[customers]" in left.get_xlabel()
    assert "Held fixed: s = 0.25, sync = false." in note(figure)
    assert (right.get_lines()[0].get_ydata() == result.blocking.sel(p=0.3, K=4)).all()


def test_infinity_nan_and_underflow():
    result = qs.solve("geom", p=[0, 0.01, 0.9], s=0.25, K=2, N=[1, 5, 400, math.inf])
    delay = drawn(result, measures=["mean_delay"], x="N")
    assert delay.axes[0].get_xticklabels()[-1].get_text() == "∞"
    assert "5 values are NaN or infinite" in note(delay)
    assert "1 unstable, 4 undefined" in note(delay)
    assert "6 values are 0 or too small" in note(drawn(result))


@pytest.mark.parametrize(
    "parameters",
    [
        dict(p=0.5, N=3),
        dict(p=0, N=[1, 2]),
        dict(p=0, N=3),
        dict(p=[0.2, 0.9], N=[math.inf]),
        dict(p=xr.DataArray([0.5, 0.2], dims="case"), N=3, sync=[True, False]),
    ],
    ids=str,
)
@pytest.mark.parametrize("measure", ["blocking", "log10_blocking", "mean_delay"])
def test_degenerate_results_still_draw(parameters, measure):
    assert (
        measure
        in drawn(qs.solve("msn", s=0.4, **parameters, measures=measure)).axes[0].get_ylabel()
    )


def test_labels_stay_text():
    result = qs.solve(
        "varying", p=0.4, s_k={r"$\broken{$": [0.5, 0.5], "_x": [0.2, 0.8]}, N=range(1, 9)
    )
    assert legend(drawn(result).axes[0]) == [r"s_k = \$\broken{\$", "s_k = _x"]
    assert drawn(result, x="s_k").axes[0].get_xticklabels()[0].get_text() == r"\$\broken{\$"


def test_a_heat_map_has_contours_and_a_colour_bar():
    result = qs.solve("geom", p=np.linspace(0, 0.9, 10), s=0.25, K=4, N=[*range(1, 30), math.inf])
    axes, bar = drawn(result, heatmap=True).axes
    assert (axes.get_xlabel()[0], axes.get_ylabel()[0], bar.get_yscale()) == ("N", "p", "log")
    assert "1e-06" in {text.get_text() for text in axes.texts}


def test_only_the_slice_that_is_drawn_is_read(computed_blocks):
    figure = drawn(
        qs.sweep(
            "geom",
            p=np.linspace(0, 1, 101),
            s=np.linspace(0, 1, 51),
            K=range(1, 21),
            N=range(1, 50),
            block_size=49,
        )
    )
    assert len(computed_blocks) == 8 * 4
    assert "Showing 8 of 101 values of p" in note(figure)


def test_options_and_formats(cli, study):
    cli("run study.toml")
    for name, start in (("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")):
        cli(
            f"plot study.nc -o {name} -m mean_delay --x p --hue K --row s --sel N=10 --log "
            "--range 1 100"
        )
        assert Path(name).read_bytes().startswith(start)
    for options, message in (
        ("-o a.gif", ".png, .svg, .pdf"),
        ("--x q", "unknown dimension 'q' for --x"),
        ("--x p --hue p", "twice"),
        ("-m blocking,mean_delay", "same units"),
        ("--heatmap -s p=0.5 -s s=0.1 -s K=1", "two dimensions"),
        ("--range 0 1", "above 0"),
    ):
        assert message in cli(f"plot study.nc {options}", expect=2).err
