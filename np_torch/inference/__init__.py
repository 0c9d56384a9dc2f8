"""Certify a trained model, and then load, verify, export and use it."""
