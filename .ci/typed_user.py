"""A user's script, which must type-check against the installed package."""

from typing import assert_type

import ordcat as oc

table = oc.datasets.load("mental_health")
model = oc.AssociationModel(table, constraints=oc.scores().increasing())
assert_type(model.fit(), oc.AssociationResults)
assert_type(model.fit().order_test().trend, oc.LRTest)
assert_type(oc.LogitModel(table).fit_map(), oc.LogitResults)
assert_type(oc.LatentClassModel(table).fit().entropy, float)
draws: oc.PosteriorResults = model.fit_eap()
