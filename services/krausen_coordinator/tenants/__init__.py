"""Tenants: the groups that share a coordinator.

`authentication` says which tenant a call is from, by `token_file` or by `token_review`. `callers` says what that
tenant may see, and `quotas` how much it may have.
"""
