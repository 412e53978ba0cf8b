"""The dialect atlas: its model, its survey's files, its maps and their units of work."""

from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from vmp_ray.binding.extension import Dataset, Extension, FeaturedSite, NewData
from vmp_ray.errors import InputError
from vmp_ray.inference.draws.scalars import Draws, Labels
from vmp_ray.models.atlas.manuscripts import read_manuscripts, shown_places
from vmp_ray.models.atlas.places import SiteMap
from vmp_ray.models.atlas.report import AtlasFigures
from vmp_ray.models.atlas.survey import DialectOptions, simulate, split
from vmp_ray.models.atlas.survey_files import read_survey
from vmp_ray.models.atlas.units import AtlasQuestion
from vmp_ray.questions.base_plan import BasePlan
from vmp_ray.questions.built_in import extra_question
from vmp_ray.reporting.extra import extra_figures, show_inferred
from vmp_ray.store.results import Outcome
from vmp_ray.sweep.sweep_file import SweepFile

_FORMS = "forms"  # among the facts, if the run recorded them


class Atlas(Extension):
    options = DialectOptions
    facts_file = "map.json"
    text_columns = ("profile", "levels")

    @classmethod
    def read(cls, file: SweepFile) -> Dataset:
        options = file.sweep.options.get(file.sweep.model) or DialectOptions()
        survey = read_survey(file.data_paths) if file.data_paths else simulate(options)
        try:
            data, site_map, forms = split(survey, options)
        except InputError as error:
            raise InputError(f"{file.label}: {error}") from None
        note = "simulated, with known locations; pass data=FOLDER for a real survey"
        return Dataset(
            data, note if survey.is_simulated else "", asdict(site_map) | {_FORMS: forms}
        )

    @cached_property
    def site_map(self) -> SiteMap:
        return SiteMap(**{key: x for key, x in (self.facts or {}).items() if key != _FORMS})

    @property
    def featured_site(self) -> FeaturedSite:
        site_map = self.site_map
        return FeaturedSite(site_map.site, site_map.truth if any(site_map.scored) else None)

    def new_data(self, data: Any) -> NewData:
        if not (forms := (self.facts or {}).get(_FORMS)):
            raise InputError(
                "this run does not record the spellings of its forms. Run its sweep again with "
                "the same data, which adds them and keeps its fits"
            )
        profiles, shown = read_manuscripts(data, forms)
        return NewData({"floating_forms": shown}, {self.site_map.site: {0: profiles}})


@extra_question.register
def _question(atlas: Atlas, plan: BasePlan) -> AtlasQuestion:
    return AtlasQuestion(plan, atlas.site_map)


@extra_figures.register
def _figures(atlas: Atlas, outcome: Outcome) -> AtlasFigures:
    return AtlasFigures(outcome, atlas.site_map)


@show_inferred.register
def _places(atlas: Atlas, draws: Draws, labels: Labels, out: Path | None) -> list[str]:
    site = atlas.site_map.site
    return shown_places(atlas.site_map, labels[site][0], draws[site], out)
