"""Test a certificate against new labelled rows while its model is in use."""
