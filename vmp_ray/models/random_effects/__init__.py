"""Groups with their own means and standard deviations."""

from vmp_ray.binding.extension import Dataset, Extension
from vmp_ray.errors import InputError
from vmp_ray.models.random_effects.groups import from_table, read_groups, simulate
from vmp_ray.sweep.sweep_file import SweepFile


class RandomEffects(Extension):
    @classmethod
    def read(cls, file: SweepFile) -> Dataset:
        if not file.data_paths:
            return Dataset(simulate(), "simulated; pass data=FILE for your own")
        path, *others = file.data_paths
        if others:
            raise InputError(f"{file.label}: the model {file.sweep.model} reads one data file")
        columns = read_groups(path)
        try:
            return Dataset(from_table(columns))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
