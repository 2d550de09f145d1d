//! Where a delegation lends, as its spec says.

use crate::{
    api::{ClusterChoice, DelegationSpec, OriginKind, Selector, WORKSPACE_PREFIX},
    engine::common::{fault::Findings, names, pattern::Pattern},
    text::quoted,
};

#[derive(Clone, Debug)]
pub struct Reach {
    pub namespaces: Vec<Pattern>,
    pub selector: Option<Box<Selector>>,
    pub excluded: Vec<Pattern>,
    pub allow_system: bool,
    pub create: bool,
    pub cluster_wide: bool,
    /// Whether the spec chooses namespaces, as against leaving them to the default.
    pub limited: bool,
}

impl Reach {
    /// Whether it names each of its namespaces, with no pattern and no selector.
    pub fn is_by_name(&self) -> bool {
        self.selector.is_none() && self.namespaces.iter().all(|it| it.literal().is_some())
    }

    pub fn compile(spec: &DelegationSpec, own: &str, findings: &mut Findings) -> Self {
        let limited = spec.namespaces.is_some() || spec.namespace_selector.is_some();
        let mut namespaces =
            names::namespace_patterns("spec.namespaces", spec.namespaces.as_deref().unwrap_or_default(), findings);
        namespaces.extend((!limited).then(|| Pattern::new(own)));
        namespaces.shrink_to_fit();
        let excluded = names::namespace_patterns("spec.excludeNamespaces", &spec.exclude_namespaces, findings);
        let cluster_wide = spec.cluster_wide.unwrap_or(!limited);
        if let Some(selector) = &spec.namespace_selector {
            names::check_narrow_selector(
                selector,
                "spec.namespaceSelector",
                "for every namespace, say namespaces: [\"*\"]",
                findings,
            );
        }
        if spec.namespaces.as_ref().is_some_and(Vec::is_empty) {
            findings.refuse("spec.namespaces", "is empty: name a namespace, or remove the field and set clusterWide");
        }
        if cluster_wide && limited && spec.origin_subject.kind == OriginKind::ClusterRole {
            findings.refuse(
                "spec.clusterWide",
                "true cannot stand beside namespaces for a ClusterRole: remove one of the two",
            );
        }
        let reserved = namespaces.iter().filter_map(Pattern::literal).find(|name| name.starts_with(WORKSPACE_PREFIX));
        if let Some(name) = reserved.filter(|_| spec.create_namespaces) {
            findings.refuse(
                "spec.createNamespaces",
                format!("cannot create {}, which only a Workspace may: remove it", quoted(name)),
            );
        }
        let (selector, allow_system, create) =
            (spec.namespace_selector.clone(), spec.allow_system_namespaces, spec.create_namespaces);
        Self { namespaces, selector, excluded, allow_system, create, cluster_wide, limited }
    }
}

pub fn check_clusters(choice: &ClusterChoice, findings: &mut Findings) {
    for (index, name) in choice.names.iter().enumerate() {
        findings.read(&format!("spec.clusters.names[{index}]"), name, names::object);
    }
    match &choice.selector {
        Some(selector) => names::check_narrow_selector(
            selector,
            "spec.clusters.selector",
            "label the clusters, or name them",
            findings,
        ),
        None if choice.names.is_empty() => {
            findings.refuse("spec.clusters", "chooses no cluster: set names or selector, or remove it")
        }
        None => {}
    }
}
