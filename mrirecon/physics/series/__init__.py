"""The physics of a series: its data term, what its frames share, and regularisers along time."""
