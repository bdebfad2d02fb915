"""The models that `surrogate` makes by projecting a full model. Only this part reads one."""
