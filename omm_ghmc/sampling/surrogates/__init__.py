"""The chain on a surrogate, and the control variates that go with an expensive potential."""
