"""Is mental health worse at each step down in the parents' socioeconomic status?"""

import ordcat as oc

table = oc.datasets.load("mental_health")
res = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
print(res.summary(), res.order_test(rng=1), sep="\n\n")
