"""Text that people type or export: numerals, units, tables and TOML."""
