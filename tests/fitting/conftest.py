from helpers import blank_pictures

__all__ = ["blank_pictures"]
