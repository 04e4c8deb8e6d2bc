"""The process around a fit: warnings, optional packages, memory and torch's settings."""
