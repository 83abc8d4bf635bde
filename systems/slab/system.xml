<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="1.6" y="0" z="0"/>
		<B x="0" y="1.6" z="0"/>
		<C x="0" y="0" z="4"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="40"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force cutoff=".78" energy="(24*exp(-r^2/0.05) - 3*exp(-r^2/0.2))*(1 - (r/0.78)^2)^2" forceGroup="0" method="2" name="CustomNonbondedForce" switchingDistance="-1" type="CustomNonbondedForce" useLongRangeCorrection="0" useSwitchingFunction="0" version="3">
			<PerParticleParameters/>
			<GlobalParameters/>
			<ComputedValues/>
			<EnergyParameterDerivatives/>
			<Particles>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
				<Particle/>
			</Particles>
			<Exclusions/>
			<Functions/>
			<InteractionGroups>
				<InteractionGroup>
					<Set1>
						<Particle index="0"/>
						<Particle index="1"/>
						<Particle index="2"/>
						<Particle index="3"/>
						<Particle index="4"/>
						<Particle index="5"/>
						<Particle index="6"/>
						<Particle index="7"/>
						<Particle index="8"/>
						<Particle index="9"/>
						<Particle index="10"/>
						<Particle index="11"/>
						<Particle index="12"/>
						<Particle index="13"/>
						<Particle index="14"/>
						<Particle index="15"/>
						<Particle index="16"/>
						<Particle index="17"/>
						<Particle index="18"/>
						<Particle index="19"/>
						<Particle index="20"/>
						<Particle index="21"/>
						<Particle index="22"/>
						<Particle index="23"/>
						<Particle index="24"/>
						<Particle index="25"/>
						<Particle index="26"/>
						<Particle index="27"/>
						<Particle index="28"/>
						<Particle index="29"/>
						<Particle index="30"/>
						<Particle index="31"/>
					</Set1>
					<Set2>
						<Particle index="32"/>
					</Set2>
				</InteractionGroup>
			</InteractionGroups>
		</Force>
	</Forces>
</System>
