"""What check shots and VSPs share: the posterior of a profile, and the tables and figures of a well."""
