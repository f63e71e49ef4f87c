"""PEtab problems, from their files to a `Study`."""
