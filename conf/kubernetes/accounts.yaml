# A namespace, an account for the driver, and one for whatever runs spark-submit. Each has the least role that will do.
# The executors get neither. A driver that keeps or decommissions its executors' pods must also be allowed to patch them.
apiVersion: v1
kind: Namespace
metadata:
  name: mgd
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: mgd-driver, namespace: mgd}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: mgd-driver, namespace: mgd}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [create, get, list, watch, delete, deletecollection]}
  - {apiGroups: [""], resources: [configmaps], verbs: [create, deletecollection]}
  - {apiGroups: [""], resources: [services], verbs: [deletecollection]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, deletecollection]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: mgd-driver, namespace: mgd}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: mgd-driver}
subjects:
  - {kind: ServiceAccount, name: mgd-driver, namespace: mgd}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: mgd-submitter, namespace: mgd}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: mgd-submitter, namespace: mgd}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [create, get, watch, delete]}
  - {apiGroups: [""], resources: [configmaps, services], verbs: [create, patch]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: mgd-submitter, namespace: mgd}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: mgd-submitter}
subjects:
  - {kind: ServiceAccount, name: mgd-submitter, namespace: mgd}
