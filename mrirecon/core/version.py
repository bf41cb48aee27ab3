"""The format version of run folders, configs, checkpoints and fields. `mrirecon.compat` reads earlier ones."""

FORMAT_VERSION = 2
