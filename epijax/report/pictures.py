"""The report's figures. Each is drawn once, as pixels, for both the page and fit.png."""

import base64
import contextlib
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree
from matplotlib import image, style, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from epijax.core.plotting.diagram import flow_diagram
from epijax.core.plotting.style import COLOURS
from epijax.inference.results.figures import draw_fit, draw_rt, draw_schedule, is_per_interval
from epijax.report.findings import Findings, SeriesFindings
from epijax.report.prior_curves import Curve, start_prior_curves
from epijax.report.wording import meaning, span
from epijax.runtime.errors import EpijaxWarning

# Narrow figures with large type stay legible on a phone. Margins are fixed, as a layout engine draws twice.
_WIDTH, _DPI = 6.4, 180
_STYLE: Any = ["default", {"font.size": 11, "legend.fontsize": 10, "legend.columnspacing": 1, "text.parse_math": False}]
_TITLES = {
    "beta": "The transmission rate, β(t)",
    "imports": "Imported cases",
    "introductions": "Estimated infections from outside",
}
_MOST_PRIORS, _MOST_GROUPS, _MOST_COMPARTMENTS = 12, 12, 30


class Picture(NamedTuple):
    """A figure's RGBA pixels, with the words that go with it."""

    title: str
    caption: str
    pixels: np.ndarray

    @property
    def address(self) -> str:
        """The picture as a data URL."""
        return "data:image/png;base64," + base64.b64encode(png_bytes(self.pixels)).decode()


class Pictures(NamedTuple):
    """Every figure of a report."""

    over_time: list[Picture]
    priors: list[Picture]
    priors_left_out: int
    diagram: Picture | None


def png_bytes(pixels: np.ndarray) -> bytes:
    """The content of a PNG file."""
    buffer = io.BytesIO()
    image.imsave(buffer, pixels, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


@contextlib.contextmanager
def _house_style() -> Iterator[None]:
    """One look, whatever the user's matplotlib settings."""
    with style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the same words as text
        warnings.simplefilter("ignore", EpijaxWarning)  # the findings have raised them already
        yield


def draw_pictures(findings: Findings) -> Pictures:
    """Draw every figure."""
    prior_curves = start_prior_curves(findings.posterior)
    with _house_style():
        over_time, diagram = _over_time(findings), _diagram(findings)
        curves = prior_curves()
        priors = [_prior_and_posterior(curve) for curve in curves[:_MOST_PRIORS]]
    return Pictures(over_time, priors, len(curves) - len(priors), diagram)


def _axes(width: float, height: float, *, left: float, bottom: float, right: float, top: float) -> Axes:
    """Axes with margins in inches, on a figure that pyplot does not hold."""
    box = left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height
    return Figure(figsize=(width, height), dpi=_DPI).add_axes(box)


def _pixels(ax: Axes) -> np.ndarray:
    canvas = FigureCanvasAgg(ax.figure)  # type: ignore[arg-type]
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def _over_time(findings: Findings) -> list[Picture]:
    posterior = findings.posterior
    band = "" if posterior.algorithm == "map" else " The line is the median and the band is the 95% {} interval."
    panels: list[tuple[str, str, Axes]] = []

    def panel(
        title: str, caption: str, draw: Callable[..., None], *arguments: PyTree, height: float = 2.6, top: float = 0.36
    ) -> Axes:
        ax = _axes(_WIDTH, height, left=1.05, bottom=0.52, right=0.15, top=top)
        draw(ax, posterior, *arguments)
        panels.append((title, caption + band.format("credible"), ax))
        return ax

    for series in findings.series:
        name = series.observation.name
        title = "Data, fit and forecast" if findings.forecast_days else "Data and fit"
        title += f": {name}" if len(findings.series) > 1 else ""
        data = series.observation.data
        top = 0.6 if data.closures or data.excluded or data.bounds else 0.36  # their marks need a second row of legend
        ax = panel(title, "", draw_fit, name, series.fitted, series.forecast, height=2.94 + top, top=top)
        ax.set_ylabel(_unit(series, in_days=findings.in_days), parse_math=False)
        _name_groups(ax, series)
        panels[-1] = title, _fit_caption(series, ax.get_ylim()[1]) + band.format("prediction"), ax
    if findings.rt is not None:
        caption = "The number of people that each case infects. Infections grow while it is above the dashed line."
        caption += "" if findings.provisional_from is None else " New data will revise the hatched part."
        caption += " The data say little of the grey part." if findings.rt["uninformed"].any() else ""
        panel("The reproduction number, Rt", caption, draw_rt)
    for name, values in posterior.replay()[1].schedules.items():
        if values[0, 0].size <= _MOST_GROUPS:
            title = _TITLES.get(name, f"The parameter {name}")
            caption = "How it changed over the period of the data" + (", in each group." if values.ndim > 2 else ".")
            ax = panel(title, caption, draw_schedule, name)
            if name == "beta" and findings.in_days:
                ax.set_ylabel("β(t), per day")
    limits = np.array([ax.get_xlim() for _, _, ax in panels])
    for _, _, ax in panels:
        ax.set_xlim(limits.min(), limits.max())
        ax.set_xlabel("" if posterior.origin is not None else "day" if findings.in_days else "time")
    return [Picture(title, caption, _pixels(ax)) for title, caption, ax in panels]


def _shortened(text: str, most: int) -> str:
    printable = " ".join(text.encode(errors="replace").decode().split())
    return printable if len(printable) <= most else f"{printable[: most - 1]}…"


def _name_groups(ax: Axes, series: SeriesFindings) -> None:
    """Write each group's name at the peak of its line."""
    if series.fitted.index.nlevels > 1 and series.observation.data.values[0].size <= _MOST_GROUPS:
        for group, line in series.fitted["median"].dropna().groupby(level=1):
            peak = line.idxmax()[0], line.max()
            ax.annotate(_shortened(str(group), 14), peak, (3, 4), textcoords="offset points", size=9)


def _unit(series: SeriesFindings, *, in_days: bool) -> str:
    seen = series.observation
    name = _shortened(seen.name, 18)
    if not seen.accumulates:
        return f"{name}, people" if seen.noise.for_counts else name
    if np.ptp(seen.data.lengths) and not (is_per_interval(seen) and series.fitted.index.nlevels == 1):
        return f"{name} per interval"
    named = {1.0: "day", 7.0: "week"} if in_days else {1.0: "time unit"}
    return f"{name} per {named.get(seen.data.regular) or span(seen.data.regular, in_days=in_days)}"


def _fit_caption(series: SeriesFindings, top: float) -> str:
    caption = "Dots are the data, blue is the fit" + (" and orange is the forecast." if len(series.forecast) else ".")
    if series.fitted.index.nlevels > 1:
        caption += " Each group has its own line."
    elif is_per_interval(series.observation):
        caption += " A report that covers several days is drawn as their mean."
    if (series.forecast.to_numpy() > top).any():
        caption += " The forecast reaches above the top of the figure; its table has the full range."
    return caption


def _prior_and_posterior(curve: Curve) -> Picture:
    ax = _axes(2.2, 1.5, left=0.16, bottom=0.28, right=0.16, top=0.05)
    allowed = np.isfinite(curve.density)
    peak = np.max(curve.density[allowed], initial=0.0)
    low, high = np.quantile(curve.draws, [0.001, 0.999])
    if high > low:
        heights, edges = np.histogram(curve.draws, 28, (low, high), density=True)
        ax.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6)
        peak = max(heights.max(), min(peak, 1.5 * heights.max()))
        # A change of scale can stretch the grid far past the draws.
        allowed &= np.abs(curve.at - (low + high) / 2) < 1.2 * (high - low)
    else:
        ax.axvline(low, color=COLOURS[0], linewidth=2.5)
    ax.plot(curve.at[allowed], curve.density[allowed], color=COLOURS[2], linestyle="--", linewidth=2)
    ax.set(yticks=[], ylim=(0, 1.05 * peak or 1))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(3))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.8g}"))
    return Picture(curve.label, meaning(curve.label), _pixels(ax))


def _diagram(findings: Findings) -> Picture | None:
    model = findings.posterior.study.example
    if len(model.compartments) > _MOST_COMPARTMENTS:
        return None
    ax = flow_diagram(model, ax=_axes(_WIDTH, _WIDTH * 3, left=0, bottom=0, right=0, top=0))
    ax.figure.set_figheight(_WIDTH * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()))  # type: ignore[union-attr]
    caption = f"People move along the arrows between the compartments {', '.join(model.compartments)}."
    return Picture("The model", caption, _pixels(ax))


def stacked(pictures: Sequence[Picture], title: str, subtitle: str) -> np.ndarray:
    """The pixels of pictures of one width, one above the other under a title."""
    with _house_style():
        ax = _axes(_WIDTH, 0.6, left=0.15, bottom=0, right=0, top=0)
        ax.set_axis_off()
        ax.text(0, 0.55, _shortened(title, 58), weight="bold")
        ax.text(0, 0.15, subtitle, size=9)
        heading = _pixels(ax)
    return np.concatenate([heading, *(picture.pixels for picture in pictures)])
