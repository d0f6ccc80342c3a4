bound_model = certify_model = model_with_cost = None
