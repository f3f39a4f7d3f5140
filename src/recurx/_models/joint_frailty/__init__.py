"""Events and death that share a frailty."""
