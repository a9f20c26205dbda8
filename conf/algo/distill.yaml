# A student imitates the policy of another run, which algo.teacher names.
func: distill
