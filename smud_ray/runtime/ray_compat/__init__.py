"""The private Ray, and all else that depends on how a release of Ray works inside."""
