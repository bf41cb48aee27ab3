# What the general code has to know of each shipped method. These are no config keys: nothing here is stored with a run,
# or enters its identity. A method's block under `methods` adds to `shared`.
#
# switches: a key, each value of it that leaves other keys without an effect, and those keys. They are of its own
#   section if they name none. Such a key is warned of when it is set, and is no departure from the paper.
# replaced: a key of a part of the fit, and the method's keys that have no effect once it has a value. A part at
#   `default` has no keys.
# paper: only for a method that has a published form. Every setting that differs from preset=paper is a departure.
#   phrases: for a key at any value but the paper's, or for each of its values. {} is the value.
#   kinds: the keys that are a matter of size or tuning. Any other key without a phrase is given as key=value.
#   unlisted: the keys that are no departure, or that `terms` tell.
#   terms: what several settings decide together. One is told if its keys have an effect, and have every value under
#     `when` and none under `unless`. {} is the value of the first key under `unless`.
#   always: what differs from the paper in every preset.
#   variants: the keys that choose among the paper's own settings.
#   other_budget: one that is published too.
# keeps_measured: it fills in k-space, and so keeps the measured samples without having that key.
# given_images: its images come from files, and not from the pipeline.
# steps: the key that leaves it untrained at 0, for a network that trains on the scan itself.
# doctor: how `mrirecon doctor` compares a device with the CPU.
#   image: its samples, its settings, and the dB by which the two may differ. Fits draw other batches on a GPU.
#   gradient: that of the training loss.
#   training: the settings for a few whole steps.

default_for_files: auto
controls: {pixels: free pixels, linear: linear}  # the values of method.network that are one, and their rows' labels

shared:
  replaced:
    network.name: [network, copies, width, layers, w0, first_w0, activation, bands, coordinate_gain, band_gain, features,
      frequency_scale, pixels_per_cycle, hybrid_width]
    regulariser.name: [regulariser, weight, tv_weight, noise_weight, wavelet, wavelet_weight, wavelet_noise_weight,
      motion_share, spatial_share]
    data_term.name: [data_term, rounding, widen_rounding]
    optimiser.name: [optimiser]
    optimiser.lr: [learning_rate]
  switches:
    method.coupling: {null: [pixel_share, batch_size]}
    method.pixel_batch: {null: [momentum, weight_decay]}
    method.data_term: {l2: [rounding, widen_rounding], mean_l1: [rounding, widen_rounding]}
    training.augment: {false: [zoom]}
    training.average: {0: [average_ramp]}
    training.optimiser: {iipg: [beta2]}
    training.split_by: {slice: [split, subject_pattern]}
    dataset.name:
      demo: &splitting [training.split, training.split_by, training.subject_pattern]
      phantom: *splitting
    logger.mode: {disabled: [project, entity, group, share_data]}
  paper:
    phrases:
      method.network:
        pixels: "control: free pixels, no network"
        linear: "control: no ReLUs"
        tiles: a small sine network for each tile
        grid: feature grids in place of the network
        relu: a ReLU network on Fourier features
        gaussian: Fourier features in place of the positional encoding
      method.activation: ReLU in place of the sine
      method.weight_decay: weight decay
      method.start_path: starts from a stored field
      method.coupling: a free image carries the loss
      method.data_term:
        l1: L1 smoothed, so squared for errors near the noise; isotropic TV that starts heavier
        l2: squared data term in place of L1
      method.ensemble: the mean of {} fits
      method.keep_measured: {true: measured samples put back, false: measured samples not put back}
      method.mixed_precision: bfloat16 where native
      method.pixel_batch: batches of pixels
      method.residual: {true: residual form, false: no linear kernel}
      method.start_path: a stored field as the start
      method.wavelet: "{} wavelets"
      method.neutral_start: starts as no change to its input
      training.crop: trained on crops
      training.mixed_precision: bfloat16 where native
    kinds:
      size: [width, layers, features, bands, order, hybrid_width, bottleneck, stages, filters, kernel_size,
        encoder_channels, encoder_blocks, frequencies, skips, patch, channels, scales, depths, iterations, heads,
        window, cascades, pools, maps_width, maps_pools, unrolls, stem_channels, units, mlp_width, decoder_channels, blocks]
      weights: [tv_weight, noise_weight, wavelet_weight, wavelet_noise_weight, prior_weight, final_weight, rounding,
        widen_rounding, epsilon, dropout, envelope_power]
      initialisation: [w0, first_w0, coordinate_gain, band_gain, frequency_scale, pixels_per_cycle, initial_spread,
        response_range]
      optimiser: [optimiser, learning_rate, final_rate, momentum, maps_learning_rate, warmup, batch_size, batch_part,
        beta2, average, average_ramp, pixel_share, rays, every_ray]
      noise levels: [levels, first_level, last_level, last_level_per_noise, log_level_mean, log_level_deviation]
      augmentation: [augment, zoom, reuse]
    unlisted: [regulariser, sense_iterations, accelerations, slices, validation_path, test_path, split, split_by,
      subject_pattern, validations, validation_slices, checkpoint_minutes, workers, admm_penalty]
    terms:
      - {text: fitted by ADMM, unless: {method.admm_penalty: null, method.pixel_batch: null}}
      - {text: weights tuned on held-out samples, when: {holdout: tune}}
      - {text: "coils compressed to {}", unless: {coils.compress: null}}
      - {text: a SENSE start, unless: {method.sense_iterations: 0}}

methods:
  sense:
    doctor:
      image: {samples: lines, slack: 0.1}

  grappa:
    keeps_measured: true
    doctor:
      image: {samples: lines, slack: 0.1}

  cs_wavelet:
    doctor:
      image: {samples: spokes, settings: {iterations: 20}, slack: 0.1}

  auto:
    doctor:
      image: {samples: lines, slack: 0.5}

  dynamic_inr:
    switches:
      method.network:
        pixels: [learning_rate, pixel_batch, momentum, weight_decay, layers, width]

  nerf_radial:
    switches:
      method.network:
        pixels: [learning_rate, optimiser, pixel_batch, momentum, weight_decay, copies, width, bands, coordinate_gain,
          band_gain, empty_block, rays, every_ray, mixed_precision]
        grid: [optimiser, pixel_batch, momentum, admm_penalty, weight_decay, copies, bands, coordinate_gain, band_gain,
          empty_block, mixed_precision]
      method.pixel_batch: {null: [optimiser]}
      method.renderer:
        fourier: [rays, every_ray]
        rays: [optimiser, pixel_batch, momentum, admm_penalty, weight_decay, empty_block]
    paper:
      phrases:
        method.density_weighted: density weights
        method.copies: the mean of {} networks
        method.empty_block: coarse outside the object
      unlisted: [weight, renderer]
      terms:
        - {text: an added wavelet term, unless: {method.weight: 0}}
        - {text: an added wavelet term, unless: {method.noise_weight: 0}}
        - {text: rays summed by a NUFFT, when: {method.renderer: fourier}}
        - {text: rays summed by a NUFFT, when: {method.network: pixels}}
        - {text: &damped "positional bands damped, and those that alias left out", when: {method.network: mlp}}
    doctor:
      image: {samples: spokes, settings: {steps: 25}, slack: 1.5}

  kspace_inr:
    switches:
      method.network:
        pixels: [optimiser, learning_rate, batch_size, width, bands, mixed_precision]
        gaussian: [bands]
        relu: [bands]
    paper:
      phrases:
        method.subdivision: spokes interpolated
        method.reach: faded between far spokes
      terms:
        - {text: *damped, when: {method.network: sine}}
      always: [k-space divided by its envelope]

  siren:
    switches:
      preset: {fast: [method.anatomy], assisted: [method.anatomy]}
      method.network:
        pixels: [optimiser, learning_rate, final_rate, pixel_batch, momentum, coupling, pixel_share, batch_size, layers,
          width, w0, first_w0, activation, weight_decay, mixed_precision]
        tiles: [w0, first_w0, coupling, pixel_share, batch_size, mixed_precision]
    paper:
      variants: [method.anatomy]
      terms: &total_variation
        - {text: no TV, when: {method.tv_weight: 0}}
        - {text: wavelets in place of TV, when: {method.regulariser: wavelet}, unless: {method.tv_weight: 0}}
    doctor:
      image: {samples: lines, settings: {steps: 25}, slack: 1.5}

  imjense:
    switches:
      method.network:
        pixels: [learning_rate, momentum, width, layers, w0, first_w0, activation, mixed_precision]
        tiles: [w0, first_w0, mixed_precision]
        grid: [pixel_batch, momentum, admm_penalty, weight_decay, layers, w0, first_w0, activation, mixed_precision]
    paper:
      phrases:
        method.start_maps: maps start from ESPIRiT
      terms: *total_variation

  inr:
    switches:
      method.regulariser: &wavelets {none: [wavelet, wavelet_weight, wavelet_noise_weight]}
      method.network:
        pixels: [optimiser, learning_rate, final_rate, momentum, pixel_share, batch_size, layers,
          width, features, frequency_scale, pixels_per_cycle, hybrid_width, mixed_precision]
    paper:
      unlisted: [form]
      terms:
        - {text: wavelet details averaged over shifts, when: {method.regulariser: wavelet}}

  infusion:
    switches:
      method.prior_weight:
        0: [prior, final_weight, levels, first_level, last_level, last_level_per_noise, added_noise, sampler,
          sampler_steps, prior_slices]
      method.regulariser: *wavelets
      method.network:  # the prior still reads mixed_precision
        pixels: [optimiser, learning_rate, final_rate, momentum, pixel_share, batch_size, layers,
          width, features, frequency_scale, pixels_per_cycle, hybrid_width]
    paper:
      phrases:
        method.distance: squared distance in place of LPIPS
        method.prior: a prior that has seen only heads
        method.sampler_steps: "{}-step sampler"
        method.added_noise: "{:g} of the noise added"
      unlisted: [form, prior_slices, backbone]
      terms:
        - {text: no prior, when: {method.prior_weight: 0}}
        - {text: a small prior, when: {checkpoint: null}, unless: {method.prior_weight: 0}}
        - {text: a given prior, unless: {checkpoint: null, method.prior_weight: 0}}
        - {text: an added wavelet term, when: {method.regulariser: wavelet}}
    doctor:
      image: {samples: lines, settings: {steps: 25}, slack: 1.5}

  raki: &raki
    keeps_measured: true
    paper:
      phrases:
        method.turn_phase: calibration lines turned in phase
        method.level_patches: patches weighted alike

  residual_raki: *raki

  varnet:
    paper:
      phrases:
        method.shrinkage: starts as a denoiser
      always: ["follows Hammernik et al., not the poster's 9.6 M parameters"]
      other_budget: 25 epochs  # the poster's; the preset has that of Hammernik et al.
    doctor:
      gradient: true
      training: {method.stages: 2}

  external:
    given_images: true

  e2e_varnet:
    paper:
      always: ["SSIM against each slice's peak; the rate falls along a cosine"]

  modl:
    paper:
      phrases:
        method.batch_norm: no batch normalisation
      always: [no first training with one unroll]

  zs_ssl:
    steps: method.steps
    paper:
      phrases:
        method.largest_size: fewer steps for a large scan
        method.validation_share: "{:g} of the samples to stop by"
        method.loss_share: "{:g} of the rest for the loss"
        method.splits: "{} splits"
        method.patience: a patience of {} epochs
      always: [the data step's gradient by another solve]

  generalized_inr:
    switches:
      method.inputs: {coils: [sense_iterations, revision]}
    paper:
      phrases:
        method.inputs: corrects one combined image
        method.positional_encoding: no positional encoding
        method.scale_embedding: no scale embedding
        method.phase_prediction: no phase prediction
        method.revision: the encoder sees the phase
      always: [each scan normalised]
    doctor:
      gradient: true

  reconformer:
    paper:
      unlisted: [recompute]
      always: [coils combined by maps]
    doctor:
      gradient: true

  transunet:
    paper:
      phrases:
        method.batch_norm: GroupNorm in place of BatchNorm
        method.input_skip: an added skip from the input
      always: [no ImageNet weights]

  diffusion_prior:
    paper:
      phrases:
        method.architecture: a small U-Net
      always: [mirroring as the only augmentation]
