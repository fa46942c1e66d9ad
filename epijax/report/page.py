"""report.html: one page that needs no other file, no network and no script."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2

from epijax.data.write import write_atomically
from epijax.inference.diagnostics.convergence import LARGEST_RHAT, SMALLEST_ESS
from epijax.inference.diagnostics.identifiability import sentences
from epijax.inference.results.figures import usual_forecast_days
from epijax.inference.results.posterior import Posterior
from epijax.inference.storage.files import library_versions
from epijax.report import specification, wording
from epijax.report.findings import Findings
from epijax.report.methods import methods_paragraph
from epijax.report.pictures import Pictures, draw_pictures
from epijax.runtime.arguments import positive_number
from epijax.runtime.errors import InputError
from epijax.solve.accuracy import tolerance


@dataclasses.dataclass(frozen=True, kw_only=True)
class Context:
    """What a report says that a posterior does not know. `write_report` describes the fields."""

    title: str
    notes: Sequence[str]
    assumptions: Mapping[str, str]
    command: str | None
    simulated: bool

    def __post_init__(self) -> None:
        if isinstance(self.notes, str) or not isinstance(self.notes, Sequence):
            raise InputError(f"notes must be a list of sentences; got {self.notes!r}.")
        if not isinstance(self.assumptions, Mapping):
            raise InputError(f"assumptions must be a dict of text by label; got {self.assumptions!r}.")


def write_report(
    posterior: Posterior,
    path: str | os.PathLike[str],
    *,
    title: str = "Epidemic model fit",
    forecast_days: float | None = None,
    notes: Sequence[str] = (),
    assumptions: Mapping[str, str] | None = None,
    command: str | None = None,
    simulated: bool = False,
) -> None:
    """Write one self-contained HTML page about a fit, which opens with the answer in plain words.

    All text is shown as it is given, never as markup. An earlier file stays whole on failure.

    Args:
        posterior: what `sample` or `load` returned.
        path: the file to write.
        title: the page's heading.
        forecast_days: how far to forecast; 0 for not at all. By default a quarter of the data's length, at most 28.
        notes: what was done to the data, a sentence each, such as `cases.attrs["notes"]` from `read_cases`.
        assumptions: text by label, shown before the model's own parameters and priors.
        command: what to run to reproduce the fit.
        simulated: say at the top that the data are simulated.
    """
    context = Context(title=title, notes=notes, assumptions=assumptions or {}, command=command, simulated=simulated)
    findings = checked_findings(posterior, forecast_days)
    content = page_bytes(findings, draw_pictures(findings), context)
    with write_atomically(path) as draft:
        draft.write_bytes(content)


def checked_findings(posterior: Posterior, forecast_days: float | None, *, in_days: bool = False) -> Findings:
    """The findings, for arguments as a user gave them."""
    if not isinstance(posterior, Posterior):
        raise InputError(f"A report needs what ej.sample or ej.load returns; got {type(posterior).__name__}.")
    days = usual_forecast_days(posterior) if forecast_days is None else forecast_days
    return Findings.of(posterior, 0.0 if days == 0 else float(positive_number("forecast_days", days)), in_days=in_days)


def page_bytes(findings: Findings, pictures: Pictures, context: Context) -> bytes:
    """The page, in UTF-8."""
    posterior = findings.posterior
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {name: getattr(wording, name) for name in ("number", "count", "ratio", "percent")}
    environment.filters["day"] = functools.partial(wording.day, in_days=findings.in_days)
    template = environment.from_string(resources.files("epijax.report").joinpath("page.html").read_text("utf-8"))
    settings = specification.model_settings(posterior.model)
    settings += [row for seen in posterior.observations for row in specification.observation_settings(seen)]
    algorithm = "hmc" if posterior.diagnostics.lockstep else posterior.algorithm
    page = template.render(
        context=context,
        findings=findings,
        pictures=pictures,
        posterior=posterior,
        headline=wording.headline(findings),
        answer=wording.answer(findings),
        caution=wording.forecast_caution(findings),
        trust=wording.trust(findings),
        method=wording.METHODS.get(algorithm, algorithm),
        model_name=specification.model_name(posterior.model),
        settings=settings,
        checks=_checks(posterior),
        identifiability=(table := posterior._identifiability_without_compiling),
        unidentified=sentences(table),
        methods=methods_paragraph(posterior),
        versions=library_versions(),
    )
    return page.encode(errors="replace")  # a file's name can hold bytes that are no character


def _checks(posterior: Posterior) -> list[tuple[str, str, str]]:
    """Each check that the method makes: its name, its value and what is wanted."""
    found = posterior.diagnostics
    rows: list[tuple[str, Any, str, str]] = [
        ("Convergence: do the chains agree? (largest R-hat)", found.max_rhat, ".3f", f"at most {LARGEST_RHAT}"),
        ("Effective sample size: independent draws (least ESS)", found.min_ess, ",.0f", f"at least {SMALLEST_ESS}"),
        ("Divergent transitions: steps that the sampler lost", found.divergences, ",d", "0"),
        ("Particles in each filter", posterior.statistics.get("particles", [[None]])[0][0], ",d", "chosen to suit"),
        ("Quality of the approximation (Pareto k)", found.pareto_k, ".2f", "at most 0.7"),
        ("Solver error, as a share of a peak", found.solver_error, ".1e", f"at most {tolerance():.0e}"),
    ]
    return [(name, format(value, form), wanted) for name, value, form, wanted in rows if value is not None]
