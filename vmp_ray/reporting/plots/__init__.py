"""The fixed Plotly figures, which the report and W&B share."""
