"""The score and the information of a sample, by whichever arrangement of autodiff suits its model."""
