"""A lab's folder of options as a source of Hydra's. Hydra's own reads only UTF-8 without a byte-order mark."""

from pathlib import Path

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import OmegaConf

from mrirecon.config.yaml_files import load_yaml
from mrirecon.core.text import read_text


class FolderSource(FileConfigSource):
    @staticmethod
    def scheme() -> str:
        return "folder"

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path) / self._normalize_file_name(config_path)
        if not file.is_file():
            raise ConfigLoadError(f"Config not found : {file}")
        load_yaml(file)  # its messages name the line
        text = read_text(file).removeprefix("---\n")  # which would hide the header
        return ConfigResult(self.provider, f"folder://{self.path}", OmegaConf.create(text), self._get_header_dict(text))
