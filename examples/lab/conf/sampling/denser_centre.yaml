# Random lines, denser towards the centre.
_target_: lab.DenserCentre
R: 3
acs: 16
