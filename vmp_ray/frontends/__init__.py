"""One folder for each modelling language. Each meets `inference.model.contract.Model`."""

from vmp_ray.process.lazy_modules import finish_lazy_imports

finish_lazy_imports()
