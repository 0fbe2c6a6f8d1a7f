//! Creates Kafka clients with the shared settings and credentials.

use std::{ops::Deref, sync::Arc};

use anyhow::{Context, Result, anyhow};
use fenceline_config::Kafka;
use rdkafka::{
    ClientConfig, ClientContext,
    admin::AdminClient,
    config::FromClientConfigAndContext,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::KafkaError,
    producer::{BaseProducer, FutureProducer, Producer, ProducerContext},
    types::RDKafka,
};

use crate::{
    logging::Silent,
    oauth::{TokenRefresher, TokenSubscription},
    tokens,
};

/// Makes Kafka clients from `[kafka]`. It holds revealed secrets, so it has no `Debug`.
#[derive(Clone)]
pub struct Clients {
    brokers: String,
    bus: String,
    properties: Vec<(String, String)>,
    tokens: Option<Arc<TokenRefresher>>,
}

/// A librdkafka client, and its subscription to OAuth tokens.
pub struct Client<T> {
    /// Declared first, so that it is dropped before the client is destroyed.
    _subscription: Option<TokenSubscription>,
    client: T,
}

impl<T> Deref for Client<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.client
    }
}

/// Access to librdkafka's handle, which the `rdkafka` crate exposes differently for each kind of client.
pub trait Native {
    fn handle(&self) -> *mut RDKafka;
}

impl<C: ConsumerContext> Native for BaseConsumer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ProducerContext> Native for BaseProducer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ClientContext + 'static> Native for FutureProducer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ClientContext> Native for AdminClient<C> {
    fn handle(&self) -> *mut RDKafka {
        self.inner().native_ptr()
    }
}

impl Clients {
    /// Fails at once on settings that no client would accept. It contacts no broker.
    pub fn new(kafka: &Kafka) -> Result<Clients> {
        let properties = kafka.properties.iter().map(|property| {
            let value = property.value.reveal().map_err(|why| anyhow!("Kafka property `{}`: {why}", property.name))?;
            Ok((property.name.clone(), value))
        });
        let implied = [("security.protocol", "sasl_ssl"), ("sasl.mechanism", "OAUTHBEARER")];
        let implied =
            kafka.oauth.iter().flat_map(|_| implied).map(|(name, value)| Ok((name.to_owned(), value.to_owned())));
        let (properties, tokens) = (
            implied.chain(properties).collect::<Result<_>>()?,
            kafka.oauth.as_ref().map(TokenRefresher::start).transpose()?,
        );
        let clients = Clients { brokers: kafka.brokers.clone(), bus: kafka.bus.clone(), properties, tokens };
        let offline = [("bootstrap.servers", ""), ("log_level", "0")];
        clients.create::<BaseConsumer<Silent>, _>(Silent, &[], &offline)?;
        Ok(clients)
    }

    /// Checks what `new` does, and also that OAuth's files and variables exist. A running process would wait for them.
    pub fn dry_run(kafka: &Kafka) -> Result<()> {
        kafka.oauth.iter().try_for_each(|oauth| tokens::check(&oauth.source)).context("[kafka.oauth]")?;
        Clients::new(kafka).map(drop)
    }

    /// The name of the bus topic.
    pub fn bus(&self) -> &str {
        &self.bus
    }

    /// The user's properties override `defaults`, and `fixed` overrides those.
    pub fn create<T, C>(&self, context: C, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> Result<Client<T>>
    where
        T: FromClientConfigAndContext<C> + Native,
        C: ClientContext,
    {
        let shared = [
            ("bootstrap.servers", self.brokers.as_str()),
            ("client.id", "fenceline"),
            // An outage counts against the bound until the first reconnection after it.
            ("reconnect.backoff.max.ms", "1000"),
            ("socket.keepalive.enable", "true"),
            ("socket.nagle.disable", "true"),
            ("allow.auto.create.topics", "false"),
            ("enable.metrics.push", "false"),
        ];
        let configured = self.properties.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let mut config = ClientConfig::new();
        // `Logging` filters, so that the `debug` property works.
        config.set_log_level(rdkafka::config::RDKafkaLogLevel::Debug);
        for (name, value) in
            shared.into_iter().chain(defaults.iter().copied()).chain(configured).chain(fixed.iter().copied())
        {
            config.set(name, value);
        }
        let client: T = config.create_with_context(context).map_err(|error| {
            anyhow!("cannot set up a Kafka client: {}; mend [kafka] properties", without_value(error))
        })?;
        Ok(Client { _subscription: self.tokens.as_ref().map(|tokens| tokens.subscribe(client.handle())), client })
    }
}

/// Says why librdkafka would refuse a property, if it would.
pub fn check_property(name: &str, value: &str) -> Option<String> {
    ClientConfig::new().set(name, value).create_native_config().err().map(without_value)
}

/// The library's own message for a refused property ends with its value, which may be a secret.
fn without_value(error: KafkaError) -> String {
    match error {
        KafkaError::ClientConfig(_, why, _, _) => why,
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refused_property_is_named_without_its_value() {
        let why = check_property("sasl.pasword", "hunter2").unwrap();
        assert!(why.contains("sasl.pasword") && !why.contains("hunter2"), "{why}");
        assert_eq!(check_property("sasl.password", "hunter2"), None);
    }
}
