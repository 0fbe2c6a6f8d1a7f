//! One of two regions that relay each other's bus.

use std::time::Duration;

use crate::{
    fenceline::deployment::Deployment,
    scenarios::synthetic::SyntheticSource,
    servers::{kafka::Broker, stack::Stack},
};

/// A deployment with a synthetic source, whose keys begin with the region's name, and a relayed source.
pub struct Region {
    pub source: SyntheticSource,
    name: String,
}

impl Region {
    /// `other` is the other region's name, and the settings that say where its bus is relayed from.
    pub fn new(kafka: &Broker, stack: &Stack, binary: &str, name: &str, other: (&str, &str), config: &str) -> Region {
        let mut text = format!("[[source]]\nname = '{}'\n{}\n", other.0, other.1);
        for source in [name, other.0] {
            text += &format!(
                "[[rule]]\nsource = '{source}'\ntable = 'public.branch'\nkey = '{source}:{{name}}'\nold_row = 'full'\n\
                 [[namespace]]\nprefix = '{source}:'\nttl = '1h'\nsettle = '0s'\n"
            );
        }
        let mut source = SyntheticSource::on(kafka, stack, binary, name, "", &(text + config));
        source.start_heartbeats(Duration::ZERO);
        Region { source, name: name.to_owned() }
    }

    pub fn deployment(&self) -> &Deployment {
        &self.source.deployment
    }

    pub fn key(&self, row: &str) -> String {
        format!("{}:{row}", self.name)
    }

    pub fn write(&self, row: &str) {
        self.source.write(0, row);
    }
}
