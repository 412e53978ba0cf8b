"""The dialect atlas: its model, its survey's files, its maps and their units of work."""

from dataclasses import asdict
from functools import cached_property

from vmp_ray.config.sweep_file import SweepFile
from vmp_ray.errors import InputError
from vmp_ray.extension import Dataset, Extension, FeaturedSite
from vmp_ray.models.atlas.places import SiteMap
from vmp_ray.models.atlas.report import AtlasFigures
from vmp_ray.models.atlas.survey import DialectOptions, simulate, split
from vmp_ray.models.atlas.survey_files import read_survey
from vmp_ray.models.atlas.units import AtlasUnits
from vmp_ray.store.results import Outcome
from vmp_ray.study.plan import Plan


class Atlas(Extension):
    options = DialectOptions
    facts_file = "map.json"
    text_columns = ("profile", "levels")

    @classmethod
    def read(cls, file: SweepFile) -> Dataset:
        options = file.sweep.options.get(file.sweep.model) or DialectOptions()
        survey = read_survey(file.data_paths) if file.data_paths else simulate(options)
        try:
            data, site_map = split(survey, options)
        except InputError as error:
            raise InputError(f"{file.label}: {error}") from None
        note = "simulated, with known locations; pass data=FOLDER for a real survey"
        return Dataset(data, note if survey.is_simulated else "", asdict(site_map))

    @cached_property
    def site_map(self) -> SiteMap:
        return SiteMap(**self.facts or {})

    @property
    def featured_site(self) -> FeaturedSite:
        site_map = self.site_map
        return FeaturedSite(site_map.site, site_map.truth if any(site_map.scored) else None)

    def extra_units(self, plan: Plan) -> AtlasUnits:
        return AtlasUnits(plan, self.site_map)

    def extra_figures(self, outcome: Outcome) -> AtlasFigures:
        return AtlasFigures(outcome, self.site_map)
