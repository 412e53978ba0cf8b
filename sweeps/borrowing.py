import numpyro
import numpyro.distributions as dist


def model(earlier, earlier_n, controls, controls_n, treated, treated_n):
    control_rate = numpyro.sample("control_rate", dist.Beta(1, 1))
    treated_rate = numpyro.sample("treated_rate", dist.Beta(1, 1))
    numpyro.deterministic("effect", treated_rate - control_rate)
    with numpyro.plate("trials", len(earlier)):
        numpyro.sample("earlier", dist.Binomial(earlier_n, control_rate), obs=earlier)
    numpyro.sample("controls", dist.Binomial(controls_n, control_rate), obs=controls)
    numpyro.sample("treated", dist.Binomial(treated_n, treated_rate), obs=treated)
