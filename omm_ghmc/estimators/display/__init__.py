"""Tables, sentences and plots of a profile. They read a ProfileRecord, and never a Profile."""
