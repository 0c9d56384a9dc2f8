"""NP-ROC bands from scores: metrics and plots."""
