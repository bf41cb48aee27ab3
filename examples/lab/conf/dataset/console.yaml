# The raw files of our console.
_target_: lab.ConsoleFiles
coils: 4
size: 128
