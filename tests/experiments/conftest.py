from sweep_fixtures import command, computed, no_pictures, own_folder

__all__ = ["command", "computed", "no_pictures", "own_folder"]
