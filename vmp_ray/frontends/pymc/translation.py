"""One PyMC model as NumPyro statements: a site for each variable, deterministic and potential."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytensor.tensor as pt
from jax import Array
from numpyro.distributions import constraints
from numpyro.primitives import apply_stack
from pymc.logprob.basic import conditional_logp
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from vmp_ray.errors import InputError, suggest
from vmp_ray.frontends.numpyro import marks
from vmp_ray.frontends.pymc.bambi_design import Design
from vmp_ray.frontends.pymc.discrete import Enumerated, Given, in_plates, over_values
from vmp_ray.frontends.pymc.families import family_of, native, parameter_names
from vmp_ray.frontends.pymc.graph import Untranslatable, Values, Variable
from vmp_ray.frontends.pymc.importing import is_model
from vmp_ray.frontends.pymc.laws import OfGraph, Supports

COVARIANCE = "lkjcholeskycov"  # whose standard deviations and correlations become two sites


def argument_name(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name)


def is_discrete(variable: Variable) -> bool:
    return np.dtype(variable.dtype).kind != "f"


@contextmanager
def naming(site: str) -> Iterator[None]:
    try:
        yield
    except Untranslatable as error:
        raise InputError(f"site '{site}' {error}") from None


class Translation:
    def __init__(self, source: Any, placeholders: Mapping[str, Variable] | None = None) -> None:
        """The placeholders stood for hyperparameters while the model was built."""
        self.design = Design(source) if is_model(source, ("bambi",)) else None
        self.model = model = self.design.model if self.design else source
        self.variables = [*model.free_RVs, *model.observed_RVs]
        inputs = {variable.name: variable for variable in model.data_vars}
        for variable in model.observed_RVs:
            if isinstance(observed := model.rvs_to_values[variable], Constant):
                inputs[variable.name] = observed
        self.inputs = {argument_name(n): x for n, x in inputs.items()} | dict(placeholders or {})
        self._names = {x: name for name, x in inputs.items()}
        self._supports = {x: Supports(x, model) for x in model.free_RVs}
        self.stand_ins = {x: pt.tensor(dtype=x.dtype, shape=_loosened(x)) for x in self.variables}

    @cached_property
    def data(self) -> dict[str, Any]:
        """By argument, all that the model holds and that can change."""
        values, table = Values({}), self.design.table if self.design else {}
        columns = {argument_name(x): table[x] for x in self.design.columns} if self.design else {}
        return {name: values(variable) for name, variable in self.inputs.items()} | columns

    @property
    def observed_arguments(self) -> set[str]:
        reached = set(ancestors([self.model.rvs_to_values[x] for x in self.model.observed_RVs]))
        return {name for name, variable in self.inputs.items() if variable in reached}

    @cached_property
    def other_columns(self) -> dict[str, Any]:
        """That it does not read, and by which rows can be left out."""
        if self.design:
            read = {*self.design.columns, *self.data}
            return {str(name): x for name, x in self.design.table.items() if name not in read}
        firsts = (x for rows in self.model.observed_RVs for x in self.dimensions(rows.name)[:1])
        names = sorted({name for name in firsts if name and name not in self.data})
        return {name: labels for name in names if (labels := self.labels(name))}

    @cached_property
    def log_densities(self) -> dict[Variable, Variable]:
        """PyMC's own, of each point, at the stand-ins."""
        by_value = conditional_logp(dict(self.stand_ins))
        return {variable: by_value[x] for variable, x in self.stand_ins.items()}

    @cached_property
    def constants(self) -> list[Variable]:
        """The arrays in its graph that are no inputs."""
        found = (
            x for x in ancestors(self._sites) if isinstance(x, Constant) and x not in self._names
        )
        return [x for x in found if isinstance(x.data, np.ndarray)]

    @cached_property
    def _sites(self) -> list[Variable]:
        """In the model's order, but with each after all that it reads."""
        model, hidden = self.model, self.design.of_rows if self.design else set()
        hidden |= {f"{x.name}_stds" for x in model.free_RVs if family_of(x) == COVARIANCE}
        wanted, ordered = (
            {*self.variables, *model.deterministics, *model.potentials},
            dict[Any, None](),
        )

        def add(variable: Variable) -> None:
            if variable not in ordered:
                for parent in self._parents(variable):
                    add(parent)
                ordered[variable] = None

        for variable in model.named_vars.values():
            if variable in wanted and variable.name not in hidden:
                add(variable)
        return list(ordered)

    def _parents(self, variable: Variable) -> list[Variable]:
        inputs = list(variable.owner.inputs) if variable.owner else []
        inputs += self._intercepts.get(variable.name, (None, []))[1]
        reached = set(ancestors(inputs, blockers=self.variables))
        return [x for x in self.variables if x in reached]

    @property
    def _intercepts(self) -> Mapping[str, tuple[Any, list[Variable]]]:
        return self.design.intercepts if self.design else {}

    def dimensions(self, name: str) -> tuple[str | None, ...]:
        return tuple(self.model.named_vars_to_dims.get(name, ()))

    def labels(self, dimension: str | None) -> list[str]:
        """None are needed for 0, 1, 2 and so on."""
        labels = [str(x) for x in self.model.coords.get(dimension) or ()]
        return [] if labels == list(map(str, range(len(labels)))) else labels

    @property
    def site_labels(self) -> dict[str, dict[int, list[str]]]:
        found = {
            x.name: {
                n: words
                for n, name in enumerate(self.dimensions(x.name))
                if (words := self.labels(name))
            }
            for x in self.model.named_vars.values()
            if x in self._sites or x.name.endswith("_stds")
        }
        return {name: axes for name, axes in found.items() if axes}

    def given(self, arguments: Mapping[str, Any]) -> dict[Variable, Any]:
        """The values of the graph's inputs, and the lengths of the dimensions that they set."""
        if unknown := arguments.keys() - self.data.keys():
            scalars = [name for name, x in self.inputs.items() if not x.ndim]
            raise InputError(
                f"the model has no pm.Data '{min(unknown)}'. To vary a prior, write SITE.PARAMETER "
                f"or SITE.width. {suggest(min(unknown), scalars)}"
            )
        given, lengths = {}, dict[Any, int]()
        for name, variable in self.inputs.items():
            if name in arguments:
                given[variable] = value = _as_input(name, arguments[name], variable)
                if value.shape != np.shape(self.data[name]):
                    lengths |= zip(
                        self.dimensions(self._names[variable]), value.shape, strict=False
                    )
        if self.design:
            columns = {
                x: arguments.get(argument_name(x), self.design.table[x])
                for x in self.design.columns
            }
            constants, more = self.design.replaced(self.constants, columns) if columns else ({}, {})
            given, lengths = given | constants, lengths | more
        known = self.model.dim_lengths
        return given | {known[name]: np.array(n) for name, n in lengths.items() if name in known}

    def run(self, arguments: Mapping[str, Any]) -> None:
        values, enumerated = Values(self.given(arguments)), dict[Variable, Enumerated]()
        for variable in self._sites:
            parents = (
                {x: enumerated[x] for x in self._parents(variable) if x in enumerated}
                if enumerated
                else {}
            )
            with naming(variable.name):
                if variable in self.stand_ins:
                    self._sample(variable, values, parents, enumerated)
                elif variable in self.model.potentials:
                    self._factor(variable, values, parents)
                elif not parents:
                    self._deterministic(variable.name, values(variable))

    @cached_property
    def _has_discrete(self) -> bool:
        return any(map(is_discrete, self.model.free_RVs))

    def _plates(self, shape: tuple[int, ...]) -> Any:
        return in_plates(shape) if self._has_discrete else nullcontext()

    def _deterministic(self, name: str, value: Any) -> None:
        infer = {marks.DIMENSIONS: self.dimensions(name)}
        message = {"type": "deterministic", "name": name, "value": jnp.asarray(value)}
        apply_stack(message | {"cond_indep_stack": [], "infer": infer})

    def _factor(
        self, variable: Variable, values: Values, parents: Mapping[Variable, Enumerated]
    ) -> None:
        def terms(given: Mapping[Variable, Any]) -> Array:
            return jnp.asarray(self._with(values, given)(variable), float)

        whole = over_values(terms, parents)
        with self._plates(whole.shape[whole.ndim - variable.ndim :]):
            numpyro.factor(variable.name, whole)

    def _with(self, values: Values, given: Mapping[Variable, Any]) -> Values:
        if not given:
            return values
        return Values(values.known | dict(given) | {self.stand_ins[x]: y for x, y in given.items()})

    def _sample(
        self,
        variable: Variable,
        values: Values,
        parents: Mapping[Variable, Enumerated],
        enumerated: dict[Variable, Enumerated],
    ) -> None:
        if family_of(variable) == COVARIANCE:
            value: Any = self._covariance(variable, values)
            values.known |= {variable: value, self.stand_ins[variable]: value}
            return
        is_observed = variable not in self._supports
        observed = values(self.model.rvs_to_values[variable]) if is_observed else None

        def law_at(given: Mapping[Variable, Any]) -> Any:
            return self.law(variable, self._with(values, given), observed)

        law = Given(law_at, parents) if parents else law_at({})
        plain, infer, least = law.first if parents else law, self._marks(variable, values), 0
        if not is_observed and is_discrete(variable) and not plain.has_enumerate_support:
            raise Untranslatable(
                "is a discrete latent that cannot be summed out. Give it a Bernoulli, Categorical, "
                "Binomial or DiscreteUniform prior, or sum it out yourself, as with pm.Mixture"
            )
        if not is_observed and family_of(variable) == "discreteuniform":  # NumPyro counts from 0
            choices = _choices(variable, values)
            law = dist.CategoricalLogits(np.zeros(len(choices))).expand(plain.shape())
            infer[marks.OFFSET] = least = int(choices[0])
        with self._plates(plain.batch_shape):
            value = jnp.asarray(numpyro.sample(variable.name, law, obs=observed, infer=infer))
        if is_observed:
            value = observed  # which may be concrete
        elif value.shape == plain.shape():
            value = value + least if least else value
        elif is_discrete(variable):
            enumerated[variable] = Enumerated(value + least, plain.shape())
            return
        else:
            raise ValueError(f"site '{variable.name}' cannot take a batch of values")
        values.known |= {variable: value, self.stand_ins[variable]: value}

    def _marks(self, variable: Variable, values: Values) -> dict[str, Any]:
        name = variable.name
        infer = {
            marks.DIMENSIONS: self.dimensions(name),
            marks.PARAMETERS: parameter_names(variable),
        }
        if self.design and name in self.design.noise:
            infer[marks.SCALED_BY] = self.design.noise[name]  # type: ignore[assignment]
        if name in self._intercepts:
            means, coefficients = self._intercepts[name]
            shape = values.shape(variable)
            rows = [jnp.reshape(values(x), (-1, *shape)) for x in coefficients]
            infer[marks.OFFSET] = -jnp.tensordot(means, jnp.concatenate(rows), 1)  # type: ignore[assignment]
        return infer

    def law(self, variable: Variable, values: Values, observed: Any) -> Any:
        law = native(variable, values, is_sized=observed is None)
        if observed is not None:
            if not law:
                support = (
                    constraints.integer_greater_than(-np.inf)
                    if is_discrete(variable)
                    else constraints.real
                )
                return self._of_graph(variable, values, np.shape(observed), support)
            batch = np.shape(observed)[: np.ndim(observed) - law.event_dim]
            return law.expand(jnp.broadcast_shapes(batch, law.batch_shape))
        if not law:
            shape = self._supports[variable].shape(values)
            support = self._supports[variable].at(values, shape)
            if is_discrete(variable):
                support = constraints.nonnegative_integer
            return self._of_graph(variable, values, shape, support)
        if self._supports[variable].is_usual:
            return law
        support = self._supports[variable].at(values, law.shape())
        return marks.Restricted(law.to_event(max(support.event_dim - law.event_dim, 0)), support)

    def _of_graph(
        self, variable: Variable, values: Values, shape: tuple[int, ...], support: Any
    ) -> Any:
        known, graph = dict(values.known), self.log_densities[variable]

        def log_density(value: Array) -> Any:
            return self._with(Values(known), {variable: value})(graph)

        def draw(key: Array) -> Array:
            return jnp.broadcast_to(Values(known, key)(variable), shape)

        name = getattr(variable.owner.op, "_print_name", [family_of(variable)])[0]
        return OfGraph(
            name,
            partial(_named, variable.name, log_density),
            draw,
            shape,
            variable.ndim - graph.ndim,
            support,
        )

    def _covariance(self, variable: Variable, values: Values) -> Array:
        """PyMC's value is the lower triangle of the Cholesky factor, row by row."""
        size, eta, spread = variable.owner.op.dist_params(variable.owner)
        size, name = int(np.ravel(values(size))[0]), variable.name
        if variable.ndim > 1 or not (law := native(spread, values)):
            raise Untranslatable("has a batch of matrices, or an unusual sd_dist. Simplify it")
        infer = {
            marks.PARAMETERS: parameter_names(spread),
            marks.DIMENSIONS: self.dimensions(f"{name}_stds"),
        }
        if law.support is constraints.real:
            law = marks.Restricted(law, constraints.positive)
        with self._plates((size,)):
            sds = numpyro.sample(f"{name}_stds", law.expand((size,)), infer=infer)
        correlation = dist.LKJCholesky(size, values(eta).ravel()[0].astype(float))
        factor = numpyro.sample(
            f"{name}_corr_factor", correlation, infer={marks.PARAMETERS: parameter_names(variable)}
        )
        self._deterministic(name, packed := (sds[:, None] * factor)[np.tril_indices(size)])
        return packed


def _loosened(variable: Variable) -> tuple[int | None, ...]:
    """A fixed length would be built into its log density, which then could take no other rows."""
    return tuple(1 if length == 1 else None for length in variable.type.shape)


def _named(site: str, function: Any, *arguments: Any) -> Any:
    with naming(site):
        return function(*arguments)


def _choices(variable: Variable, values: Values) -> range:
    ends = [values(x) for x in variable.owner.op.dist_params(variable.owner)]
    if any(isinstance(x, Array) or np.ptp(x) for x in ends):
        raise Untranslatable("is a discrete latent whose ends vary. Give it constant ones")
    return range(int(np.min(ends[0])), int(np.min(ends[1])) + 1)


def _as_input(name: str, value: Any, variable: Variable) -> Any:
    value = value if isinstance(value, Array) else np.asarray(value)
    if value.ndim != variable.ndim:
        raise InputError(f"the model's '{name}' has {variable.ndim} axes, not {value.ndim}")
    if not is_discrete(variable):
        return value.astype(float)
    is_real = not value.ndim and value.dtype.kind == "f"
    if is_real and (isinstance(value, Array) or value % 1):
        raise InputError(f"the pm.Data '{name}' holds a whole number. To vary it, give it a float")
    return value.astype(bool if variable.dtype == "bool" else int)
