"""A paragraph for the methods of a paper. It says only what this study did."""

from collections.abc import Iterator

from vmp_ray.frontends.numpyro import HEAVIER, HIGHER, LOWER, VARIATIONS
from vmp_ray.inference.psi.domain import LIKELIHOOD_POWER
from vmp_ray.inference.psi.hyperparameters import is_width
from vmp_ray.questions.changes.safe_ranges import SafeRangeRow
from vmp_ray.questions.changes.summaries import SummaryRow
from vmp_ray.questions.upstream import largest_error
from vmp_ray.reporting.change_words import searches_rows
from vmp_ray.reporting.phrases import listing
from vmp_ray.reporting.prior_units import Widened
from vmp_ray.store.results import Outcome

_LISTED = 8  # ranges, and sites
_ESTIMATES = "claims", "scenarios", "left_out"  # the tables of probabilities


def _few(words: list[str]) -> str:
    rest = len(words) - _LISTED
    return listing([*words[:_LISTED], f"{rest} others"] if rest > 1 else words)


def _range(outcome: Outcome, name: str) -> str:
    low, high = outcome.manifest.ranges[name]
    if prior := Widened.of(outcome, name):
        return (
            f"the prior of {prior.site}, {prior.written}, from {prior.at(low)} to {prior.at(high)}"
        )
    if is_width(name):
        return (
            f"the prior of {name.rpartition('.')[0]} from {low:.3g} to {high:.3g} times its width"
        )
    subject = "the power of the likelihood" if name == LIKELIHOOD_POWER else name
    return f"{subject} from {low:.3g} to {high:.3g}"


def _scenario_sentences(outcome: Outcome) -> Iterator[str]:
    """The usual variations of single priors are named by their sites."""
    sites, others = {variation: list[str]() for variation in VARIATIONS}, []
    changes = {row.name: row.change for row in outcome.rows(SummaryRow) if row.kind == "scenario"}
    for name, change in changes.items():
        (site, prior), *more = outcome.sweep.scenarios[name].items()
        if not more and prior in VARIATIONS:
            sites[prior].append(site)
        else:
            others.append(change.replace("; ", " with "))
    if sites[HEAVIER]:
        yield f"In turn, we gave heavier tails to the prior of {_few(sites[HEAVIER])}."
    moves = {"up": sites[HIGHER], "down": sites[LOWER]}
    if sites[HIGHER] == sites[LOWER]:
        moves = {"up and down": sites[HIGHER]}
    for way, moved in moves.items():
        if moved:
            yield (
                f"In turn, we moved the prior of {_few(moved)} {way} by one standard deviation, on "
                "the log or logit scale if it was bounded."
            )
    if others:
        yield f"We also tried, as separate scenarios, {'; '.join(others)}."


def methods_paragraph(outcome: Outcome) -> str:
    sweep, tables, versions = outcome.sweep, outcome.tables, outcome.manifest.versions
    sentences = [
        f"We assessed the sensitivity of the posterior with vmp-ray {versions['vmp-ray']} and "
        f"NumPyro {versions['numpyro']}."
    ]
    if ranges := [_range(outcome, name) for name in outcome.manifest.ranges]:
        rest = [f"and {len(ranges) - _LISTED} others"] if ranges[_LISTED:] else []
        sentences.append(f"We varied {'; '.join(ranges[:_LISTED] + rest)}.")
    if SafeRangeRow.table in tables:
        sentences.append(
            "We searched for the largest factor by which all the widths could change together "
            "while a claim kept its probability; such a search can miss a worse combination."
        )
    sentences += _scenario_sentences(outcome)
    if searches_rows(outcome):
        sentences.append(
            "We searched for the fewest rows whose removal changed the conclusion, by removing the "
            "most influential and drawing again."
        )
    elif sweep.leave_out:
        sentences.append(
            f"We left out each of the {outcome.results.groups} groups of {sweep.leave_out} in turn."
        )
    source = "a normalising flow, which was checked and corrected by importance sampling or by"
    if outcome.results.anchors or sweep.upstream:
        source = "a pool of chains, reweighted by multiple importance sampling, and made by"
    sentences.append(f"Draws came from {source} Hamiltonian Monte Carlo.")
    if worst := largest_error(tables):
        sentences.append(
            f"The posterior was cut: each of {worst.rows:,} draws from the first module was taken "
            "as given, and had the same weight."
        )
    if found := [tables[name] for name in _ESTIMATES if name in tables]:
        largest = max(max(table["se"].max() for table in found), 0.001)
        sentences.append(
            f"No probability had a Monte Carlo standard error above {largest + 0.0005:.3f}."
        )
    if "recovery" in tables:
        source = "at each truth" if sweep.simulate and sweep.simulate.truth else "from the prior"
        sentences.append(
            f"We simulated {tables['recovery']['count'].min():,} data sets {source}, and fitted "
            "each by Markov chain Monte Carlo."
        )
    if outcome.results.warnings or outcome.results.failures:
        sentences.append("[This run has warnings. Settle them before you use this paragraph.]")
    return " ".join(sentences)
