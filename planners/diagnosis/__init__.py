"""Why a controller falls short: a bad equilibrium, too little memory, or too little training."""
