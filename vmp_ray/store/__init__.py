"""The run directory. No other package knows its layout."""
