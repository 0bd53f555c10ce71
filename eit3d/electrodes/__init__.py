"""Measurements on electrodes: their records, their checks, and their way to boundary data."""
