# Adam with Nesterov's momentum.
_target_: torch.optim.NAdam
betas: [0.9, 0.99]
