"""What every layer shares: the frozen types, errors, seeding, devices and atomic files."""
