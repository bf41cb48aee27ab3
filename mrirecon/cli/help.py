"""The text of `mrirecon --help`. The options and their descriptions come from the YAML files."""

import textwrap
from collections.abc import Mapping

from mrirecon.config.labels import show
from mrirecon.config.options import WITH_EXPERIMENT, option_text, options, root_text, shipped_options
from mrirecon.config.schema import describe
from mrirecon.config.tree import declared_types, flatten

_INTRODUCTION = """\
mrirecon reconstructs undersampled MRI, scores the result and records the run.

Try:
  mrirecon method=nerf_radial sampling=golden R=8             a brain from the built-in demo
  mrirecon inspect scan.h5                                    what a file holds, and the command that reconstructs it
  mrirecon dataset=file dataset.path=scan.h5                  your own scan, as it was acquired, by method=auto
  mrirecon method=imjense dataset=file dataset.path=scan.h5 sampling=equispaced R=4 acs=24
                                                              undersample a full scan, and score against it
  mrirecon -m method=siren,imjense dataset.coils=8 R=4,5      a sweep; the same command resumes it
  mrirecon experiment=nerf_table2                             a paper's table
  mrirecon method=siren --help                                every setting of a method, sampling or data set

Commands:
  mrirecon [run] KEY=VALUE...      one run, into a folder under outputs/
  mrirecon inspect FILE [KEY=VALUE...]
  mrirecon report FOLDER...        tables, plots and an HTML page from finished runs
  mrirecon doctor [device=cuda]    check the installation, W&B's mode, and the device against the CPU
  mrirecon render FIELD SIZE FILE  draw a field saved by export=[field], such as: render a.pt 640x640 a.png

Flags:
  -m, --multirun     sweep over comma-separated values
  --config FILE      take settings from a YAML file, such as a run's config.yaml
  --config-dir DIR   add your own methods, samplings, data sets and experiments; see docs/extending.md
  --cfg job          print the complete config and stop
  --dry-run          list the cells of a sweep or an experiment, and which are done
  --info             Hydra's plugins, search path and defaults list
  -sc install=bash   shell completion: eval "$(mrirecon -sc install=bash)"; also zsh and fish
  --version
"""

_KEYS = """
Other keys (mrirecon --help all shows the rest, for corrections, coil maps and training):
  preset=fast|paper  the paper's method made small, or as published; assisted leans on sparsity or a free image
  R=4  acs=24        acceleration; calibration lines, or a fraction of them
  seed=0             of all randomness
  correct.auto=false take a scan as it is, with no search for gradient delays, spikes, noisy coils and the like
  holdout=tune       choose the regularisation weight without a reference; holdout=score only gives the error
  checkpoint=FILE    trained weights to use in place of training
  output=FOLDER      where the run goes
  export=[nifti,png] more formats beside the HDF5 file: nifti, cfl, dicom, png, field
  notes=TEXT  tags=[a,b]  +key=value   for W&B and config.yaml; they change no result

For a sweep or an experiment:
  hydra/launcher=joblib|submitit_slurm  run the cells on this machine's cores, or as Slurm jobs; see hydra.launcher.*
  hydra/sweeper=optuna objective=psnr   search values such as 'method.weight=interval(0,0.01)' for the best of a metric
  checkpoint=FOLDER|[a,b]               each trained cell takes the weights that match it
"""


def help_text(typed: Mapping[str, str], everything: bool = False) -> str:
    """The overview, or the commented settings of the options that are named."""
    chosen = [_settings(group, typed[group]) for group in WITH_EXPERIMENT if group in typed]
    if chosen or everything:
        legend = (
            "# ${preset:A,B,C} is A with preset=fast, B with preset=paper, and C, or else A, with preset=assisted.\n"
            "# Set a key as in method.steps=100.\n"
        )
        return "\n".join([legend, *map(_without_header, [root_text(), *chosen] if everything else chosen)])
    lines = [_INTRODUCTION]
    for group in WITH_EXPERIMENT:
        lines.append(f"{group}=")
        lines += [f"  {name:22} {_summary(option_text(group, name))}" for name in options(group)]
    return "\n".join(lines) + "\n" + _KEYS


def _settings(group: str, name: str) -> str:
    """A lab's option is followed by all its keys, since its file need not list them."""
    text = option_text(group, name)
    if name in shipped_options(group) or group == "experiment":
        return text
    from mrirecon.cli.composition import compose_groups

    tree = compose_groups(**{group: name})
    values, kinds = flatten(tree), declared_types(tree)
    keys = [key for key in kinds if key.startswith(f"{group}.") and key in values]
    lines = [f"{key}: {show(values[key])}  # {describe(kinds[key])}" for key in keys]
    return "\n".join([text.rstrip(), "", "# All its keys:", *lines, ""])


def _without_header(text: str) -> str:
    return text.removeprefix("# @package _global_\n")


def _summary(text: str) -> str:
    return textwrap.shorten(_without_header(text).partition("\n")[0].lstrip("# "), 110)
