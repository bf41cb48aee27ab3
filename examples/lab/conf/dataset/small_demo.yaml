# Three small slices of the demo, with four coils.
defaults: [demo]
image_size: 96
slices: [10, 20, 30]
coils: 4
