# The methods' settings under preset=fast in release 0.1.0.
nerf_radial: {name: nerf_radial, network: grid, renderer: fourier, steps: 200, learning_rate: 1.0, density_weighted: true,
  weight: 0.004, noise_weight: 0.27, width: 16, bands: 20, empty_block: 4, rays: 4096, mixed_precision: true}
siren: {name: siren, anatomy: knee, steps: 160, optimiser: soap, learning_rate: 0.002, final_rate: 0.02, coupling: 0.005,
  pixel_share: 0.35, batch_size: 3072, layers: 4, width: 128, w0: 30.0, first_w0: 200.0, activation: sine, data_term: l1,
  regulariser: tv, tv_weight: 0.002, noise_weight: 0.12, keep_measured: true, mixed_precision: true}
imjense: {name: imjense, network: grid, steps: 300, learning_rate: 1.3, width: 16, layers: 8, w0: 31.0, activation: sine,
  start_maps: calibrated, order: 10, maps_learning_rate: 0.008, data_term: l2, regulariser: wavelet, tv_weight: 0.0013,
  noise_weight: 0.19, keep_measured: true, mixed_precision: true}
inr: {name: inr, regulariser: wavelet, steps: 180, optimiser: soap, learning_rate: 0.01, final_rate: 0.02, coupling: 0.005,
  pixel_share: 0.45, batch_size: 3072, layers: 3, width: 128, features: 256, frequency_scale: null, form: hybrid,
  hybrid_width: 256, wavelet: haar, wavelet_weight: 0.002, wavelet_noise_weight: 0.17, keep_measured: true, mixed_precision: true}
infusion: {name: infusion, prior_weight: 0.8, final_weight: 0.6, distance: squared, backbone: null, levels: annealed,
  first_level: 0.08, last_level: 0.003, last_level_per_noise: 0.25, added_noise: 0.3, sampler: euler, sampler_steps: 1,
  prior_slices: 2, regulariser: none, steps: 180, optimiser: soap, learning_rate: 0.01, final_rate: 0.02, coupling: 0.005,
  pixel_share: 0.45, batch_size: 3072, layers: 3, width: 128, features: 256, frequency_scale: null, form: hybrid,
  hybrid_width: 256, wavelet: haar, wavelet_weight: 0.002, wavelet_noise_weight: 0.17, keep_measured: true, mixed_precision: true}
