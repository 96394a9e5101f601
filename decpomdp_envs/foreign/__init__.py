"""Other people's PettingZoo and Gymnasium environments, read in one form."""
