"""The objective of a fit: each sample's residual, as a function of the unknowns.

noise           The sigmas and the losses, which weigh the residuals
drift           The allowance for correlated errors in dense signals
predictions     What the model says that each sample should be, with derivatives
unknowns        What is estimated, and the scale on which it is searched
"""
