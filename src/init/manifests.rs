//! The same set-up for Kubernetes: Strimzi's resources, and the values of our chart.

use anyhow::{Result, ensure};
use serde_json::json;

use super::{
    connector::{GIVEN_PASSWORD, MADE_PASSWORD, PASSWORD_SETTING, Settings, USER_SETTING},
    names::Name,
    rules::DATABASE_URL,
};

/// The text of strimzi.yaml. `cluster` names the KafkaConnect resource.
pub fn strimzi(name: &Name, cluster: &str, mut settings: Settings) -> Result<String> {
    let (connector, secret) = (name.connector(), format!("{}-database", name.connector()));
    let login = match settings
        .get(USER_SETTING)
        .filter(|_| settings.get(PASSWORD_SETTING).is_some_and(|password| password == MADE_PASSWORD))
    {
        Some(user) => format!(
            "Give the login {user:?} the password in FILE: with \\password in psql, or with\n# ALTER USER ... IDENTIFIED BY ... ACCOUNT UNLOCK. "
        ),
        None => String::new(),
    };
    if let Some(password) = settings
        .get_mut(PASSWORD_SETTING)
        .filter(|password| [GIVEN_PASSWORD, MADE_PASSWORD].contains(&password.as_str()))
    {
        *password = format!("${{secrets:{secret}:password}}");
    }
    let class = settings.remove("connector.class");
    settings.remove("tasks.max");
    let rbac = "rbac.authorization.k8s.io";
    let resources = [
        json!({"apiVersion": "kafka.strimzi.io/v1", "kind": "KafkaConnector",
            "metadata": {"name": connector, "labels": {"strimzi.io/cluster": cluster}},
            "spec": {"class": class, "tasksMax": 1, "autoRestart": {"enabled": true}, "config": settings}}),
        json!({"apiVersion": format!("{rbac}/v1"), "kind": "Role", "metadata": {"name": secret},
            "rules": [{"apiGroups": [""], "resources": ["secrets"], "resourceNames": [secret], "verbs": ["get"]}]}),
        json!({"apiVersion": format!("{rbac}/v1"), "kind": "RoleBinding", "metadata": {"name": secret},
            "roleRef": {"apiGroup": rbac, "kind": "Role", "name": secret},
            "subjects": [{"kind": "ServiceAccount", "name": format!("{cluster}-connect")}]}),
    ];
    let resources = resources.iter().map(serde_saphyr::to_string).collect::<Result<Vec<_>, _>>()?;
    Ok(format!(
        "# Written by `fenceline init`. Run setup.sql first. {login}Then, in the namespace of the KafkaConnect:\n\
         #   kubectl create secret generic {secret} --from-file=password=FILE\n\
         # The KafkaConnect needs the annotation strimzi.io/use-connector-resources: \"true\", and in its `config`:\n\
         #   config.providers: secrets\n\
         #   config.providers.secrets.class: io.strimzi.kafka.KubernetesSecretConfigProvider\n{}",
        resources.join("---\n")
    ))
}

/// The text of values.yaml. `config` is the text of `fenceline.toml`.
pub fn helm_values(name: &Name, config: &str, password: &str) -> Result<String> {
    ensure!(
        password.is_empty() || !config.contains(&format!(":{password}@")),
        "fenceline.toml holds the database's password, which would be copied into values.yaml; write {DATABASE_URL}"
    );
    let secret = format!("{}-database", name.connector());
    let config = config.replace(DATABASE_URL, "database_url = { file = \"/etc/fenceline/secrets/url\" }");
    let values = json!({"config": config, "secrets": {"invalidator": {"existing": secret}}});
    Ok(format!(
        "# Written by `fenceline init`. Give the chart your `image` and `applicationNamespaces` too, and in its namespace:\n\
         #   kubectl create secret generic {secret} --from-file=url=FILE\n\
         # Add each certificate that the URL names to that Secret, and name it there as /etc/fenceline/secrets/KEY.\n{}",
        serde_saphyr::to_string(&values)?
    ))
}
