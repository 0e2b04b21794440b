"""What a model implies on the response's scale, for subjects and for arms."""
