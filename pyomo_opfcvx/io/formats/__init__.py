"""PSS/E, PowerModels and PowerWorld files, which the `powerio` package parses."""
