"""The paper's steps, literally and slowly: the oracle and the speed baseline."""
