"""`python -m mrirecon`, which is also what `torchrun -m mrirecon` starts."""

from mrirecon.cli.main import run

if __name__ == "__main__":
    run()
