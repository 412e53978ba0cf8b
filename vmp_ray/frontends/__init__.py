"""One folder for each modelling language. Each meets `inference.model.contract.Model`."""
