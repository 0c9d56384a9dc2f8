"""All use of other libraries' private API, so that a new release of one breaks a single file."""
